"""The reference cell: orbits, spaces, rules, elements and measures. Private to the package."""
