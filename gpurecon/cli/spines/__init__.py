"""Extract, measure, classify and cluster dendritic spines."""

COMMANDS = ("extract", "measure", "classify", "consensus", "fit", "cluster")
