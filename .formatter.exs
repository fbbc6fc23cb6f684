[inputs: ["{mix,.formatter}.exs", "{lib,scripts,test}/**/*.{ex,exs}"]]
