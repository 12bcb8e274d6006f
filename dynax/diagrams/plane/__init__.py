"""The plane of two parameters: curves of cycles and of connections, and the regions between."""
