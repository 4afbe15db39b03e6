"""Triangle meshes: their files, and the mending that makes a surface of what those hold."""
