"""From text and a frame to checked design matrices."""
