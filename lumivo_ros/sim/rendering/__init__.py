"""From a scene to the grey levels of one camera."""
