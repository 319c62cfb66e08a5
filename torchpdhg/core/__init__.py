"""What every layer uses: argument checks, layouts, arithmetic on variables, and the PDHG iteration."""
