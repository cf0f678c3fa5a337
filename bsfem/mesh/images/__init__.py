"""Label images: reading them, and meshing them with their topology kept."""
