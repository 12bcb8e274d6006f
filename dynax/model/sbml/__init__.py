"""A reader for SBML, levels 2 and 3, on libSBML."""
