"""Images that are folders of chunks, on disk or at a URL.

A `Folder` goes in and a `Stored` comes out. Read `locations.py` first, which is a folder in either
place, and `urls.py` for the servers. `chunks.py` reads, prefetches and lists an array's chunks, and
sees to it that a store that is gone gives an error. The other files are one format each.
"""
