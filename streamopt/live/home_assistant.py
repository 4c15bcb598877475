"""Announcing a loop to Home Assistant by MQTT discovery."""
