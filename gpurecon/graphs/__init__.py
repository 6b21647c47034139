"""Graph steps that stay on the CPU. They take and return plain arrays of node numbers.

`traversal` walks trees and finds components, and `groups` works on rows that share a label; the
other files build on those two. `assignment` pairs things off (LAPJV), and `orientation` directs the
edges of a forest at least cost (for MIFT). `basins` and `regions` part and merge shapes, and
`skeleton` and `mask_tree` reduce shapes to lines.
"""
