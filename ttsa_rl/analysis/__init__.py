"""What can be known without running: fixed points, predicted curves and exact scores."""
