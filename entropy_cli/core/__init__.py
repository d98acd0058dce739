"""What every layer shares: planes, options and errors."""
