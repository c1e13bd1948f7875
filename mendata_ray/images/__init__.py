"""Between an image's stored bytes and its pixels."""
