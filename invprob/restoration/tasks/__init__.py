"""What is to be undone. Each task lists the steps of its estimate, and builds its problem."""
