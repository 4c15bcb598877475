"""The state folder, a loop's recent history, and replay."""
