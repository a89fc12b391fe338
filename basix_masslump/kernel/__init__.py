"""The stiffness action on arrays of cells, as generated C. Private to the package."""
