"""What the search for a maximum must know of each kind of block."""
