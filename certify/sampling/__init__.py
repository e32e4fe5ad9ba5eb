"""Statistical guarantees. Nothing here proves anything."""
