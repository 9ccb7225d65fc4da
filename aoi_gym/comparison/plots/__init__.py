"""Figures. Nothing here touches pyplot or its global settings."""
