"""Methods that give each answer as its frame arrives."""
