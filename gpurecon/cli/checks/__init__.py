"""What `gpurecon doctor --report` runs beyond `device_checks`: whole methods, and timings."""
