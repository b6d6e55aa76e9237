"""All that sklpv takes from the private parts of other libraries."""
