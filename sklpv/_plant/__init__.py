"""What analysis, control and export share: how they read a plant and its signals."""
