"""What a run writes and shows: its folder, TensorBoard, figures and summary."""
