"""Tables, logs and dates, as people and programs write them."""
