"""The connection to a broker, an embedded broker, and JSON encoding."""
