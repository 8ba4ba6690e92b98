-- What every node must know of a request in an MCP session: that its result is paid for, or that it was
-- cancelled. The name is the kind of mark and the request's key.
CREATE TABLE mcp_marks (
    name       TEXT PRIMARY KEY,
    at         INTEGER NOT NULL,
    expires_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX mcp_marks_by_expiry ON mcp_marks (expires_at);
