"""The only way by which gains reach a plant: their choice, their delivery and their probation."""
