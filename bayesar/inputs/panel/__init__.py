"""Long data that follow the same units over several periods."""
