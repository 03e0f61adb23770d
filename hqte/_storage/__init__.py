"""The saved file: its archive, the format that is written, and a reader for each older one."""
