"""Options of the linear family that tie rows together, or identify sources blindly."""
