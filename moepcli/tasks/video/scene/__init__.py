"""The empty scene and its changes of light."""
