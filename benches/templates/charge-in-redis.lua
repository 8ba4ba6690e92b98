-- One round trip per call: Redis counts what is spent, and the opening balance is in memory.
local function charge(account)
    local redis = require("nginx.redis"):new()
    assert(redis:connect("{{host}}", {{port}}))
    if redis:get_reused_times() == 0 then
        assert(redis:auth("{{password}}"))
    end
    local is_covered = assert(redis:incr(account)) <= balances:get(account)
    if not is_covered then
        assert(redis:decr(account))
    end
    redis:set_keepalive(60000, 128)
    return is_covered
end
