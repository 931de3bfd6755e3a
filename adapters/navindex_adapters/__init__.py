"""navindex behind the interfaces of other libraries."""
