"""The results of Khanna, Padaki and Waingarten, one file each. Their hard instances are in `constructions`."""
