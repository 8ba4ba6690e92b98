local function charge(account)
    if balances:incr(account, -1) >= 0 then
        return true
    end
    balances:incr(account, 1)
end
