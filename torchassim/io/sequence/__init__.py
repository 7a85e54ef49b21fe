"""What makes files and frames one sequence: their order, cameras, pairs and repeats."""
