"""What a run keeps in its `posterior` folder, and how."""
