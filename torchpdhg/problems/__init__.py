"""Ready-made problems: thin builders over `solve`."""
