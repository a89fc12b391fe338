"""What the demos share: exact solutions, meshes, measurements and pictures."""
