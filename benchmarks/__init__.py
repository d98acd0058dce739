"""Speed and quality, measured beside other tools."""
