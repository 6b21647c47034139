"""Finding nuclei with a network.

A tile of the nuclear channel goes in, and the shape of each nucleus comes out. Read `detection`
first; it calls `grouping` to turn the network's offsets into labels. `sizes` asks the network how
large the nuclei of an image are, and `unresolved` marks bright tissue in which it found none.
"""
