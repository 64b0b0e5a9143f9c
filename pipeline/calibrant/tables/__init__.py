"""The one reader of users' tables. It keeps line numbers, so that every complaint can name its place."""
