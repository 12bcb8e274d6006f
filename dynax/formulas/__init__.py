"""A traced function as data: its walker, its graph of scalars, and native code for that graph."""
