"""Near edges, which make searches fast and carry no proof."""
