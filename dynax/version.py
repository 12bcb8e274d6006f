__version__ = "0.1.0"
FORMAT_VERSION = 2  # of what is saved, and the newest that can be read
