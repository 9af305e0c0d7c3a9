"""Reading rows into arrays, once the layout is known."""
