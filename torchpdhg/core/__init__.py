"""The utilities that every layer uses: argument checks, image layouts, batched arithmetic, and the PDHG iteration."""
