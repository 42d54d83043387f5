"""The moves that any family and any graph can use. Arrays in; arrays and statistics out."""
