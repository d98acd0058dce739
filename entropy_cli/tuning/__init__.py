"""Finding the settings that best reproduce a user's own masks."""
