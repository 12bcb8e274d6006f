__version__ = "0.1.0"
FORMAT_VERSION = 2  # of saved diagrams, and the newest that can be read
SCAN_FORMAT_VERSION = 1
