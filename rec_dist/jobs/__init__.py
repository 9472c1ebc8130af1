"""What a worker is told, and what it does. Nothing here knows of actors."""
