"""Tables, maps and plots."""
