"""The datasheet model: what a reliability engineer knows, compiled to states and matrices."""
