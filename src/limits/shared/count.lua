-- Counts one call against all of its limits, or against none, by Redis's own clock.
--
-- KEYS has one key for each rule. ARGV is the action, the call's id and the time at which it was
-- counted, and then for each rule its kind, limit, amount and span. Times are in microseconds.
--
--   take   answers with the time and, for each rule, its use before this call, whether it is full,
--          and how long until it has more room.
--   peek   answers likewise, and counts nothing.
--   amend  changes what was counted by each rule's amount.
--   renew  keeps an open call's places for another span.

local action, call, counted_at = ARGV[1], ARGV[2], tonumber(ARGV[3])
local clock = redis.call('TIME')
local now = clock[1] * 1000000 + clock[2]

local function whole(number)
  return string.format('%.0f', number)
end

local function keep(key, span)
  redis.call('PEXPIRE', key, whole(span / 1000 + 1000))
end

-- A hash of slots, with their `total` and the `oldest` in use. A slot leaves a span after its end,
-- so a call's place is freed at most one slot late and never early.
local SLOTS = 600
local window = {}

function window.read(rule)
  local width = rule.span / SLOTS
  local state = redis.call('HMGET', rule.key, 'total', 'oldest')
  rule.slot = math.floor(now / width)
  local total, oldest = tonumber(state[1]) or 0, tonumber(state[2]) or rule.slot
  local function amount(slot)
    return tonumber(redis.call('HGET', rule.key, whole(slot))) or 0
  end
  if oldest < rule.slot - SLOTS then
    while oldest < rule.slot and (oldest < rule.slot - SLOTS or amount(oldest) == 0) do
      total = total - amount(oldest)
      redis.call('HDEL', rule.key, whole(oldest))
      oldest = oldest + 1
    end
    redis.call('HSET', rule.key, 'total', whole(total), 'oldest', whole(oldest))
  end
  rule.oldest = oldest
  local left, slot = total, oldest
  while left + rule.amount > rule.limit and slot <= rule.slot do
    left, slot = left - amount(slot), slot + 1
  end
  local frees_in = (math.max(slot, oldest + 1) + SLOTS) * width - now
  return total, total + rule.amount > rule.limit, frees_in
end

local function add(rule, slot)
  redis.call('HINCRBY', rule.key, whole(slot), whole(rule.amount))
  redis.call('HINCRBY', rule.key, 'total', whole(rule.amount))
end

function window.take(rule)
  add(rule, rule.slot)
  redis.call('HSET', rule.key, 'oldest', whole(math.min(rule.oldest, rule.slot)))
  keep(rule.key, rule.span + rule.span / SLOTS)
end

function window.amend(rule)
  local slot = math.floor(counted_at / (rule.span / SLOTS))
  if redis.call('HEXISTS', rule.key, whole(slot)) == 1 then
    add(rule, slot)
  end
end

-- The time at which a bucket of `limit` calls, which gets one back each span, is full again.
local bucket = {}

function bucket.read(rule)
  rule.debt = math.max((tonumber(redis.call('GET', rule.key)) or 0) - now, 0)
  local wait = rule.debt + rule.span - rule.limit * rule.span
  return math.ceil(rule.debt / rule.span), wait > 0, wait > 0 and wait or rule.span
end

function bucket.take(rule)
  redis.call('SET', rule.key, whole(now + rule.debt + rule.span))
  keep(rule.key, rule.debt + rule.span)
end

function bucket.amend(rule)
  if redis.call('EXISTS', rule.key) == 1 then
    redis.call('INCRBY', rule.key, whole(rule.amount * rule.span))
  end
end

-- Open calls, each scored by the time at which it lapses unless its node renews it.
local open = {}

function open.read(rule)
  redis.call('ZREMRANGEBYSCORE', rule.key, '-inf', whole(now))
  local used = redis.call('ZCARD', rule.key)
  return used, used >= rule.limit, 0
end

function open.take(rule)
  redis.call('ZADD', rule.key, whole(now + rule.span), call)
  keep(rule.key, rule.span)
end

open.renew = open.take

function open.amend(rule)
  redis.call('ZREM', rule.key, call)
end

-- It is spent by being looked at, whatever the other rules say.
local nonce = {}

function nonce.read(rule)
  return 0, not redis.call('SET', rule.key, 1, 'NX', 'PX', whole(rule.span / 1000 + 1)), 0
end

function nonce.take() end

local kinds, rules = { window = window, bucket = bucket, open = open, nonce = nonce }, {}
for index, key in ipairs(KEYS) do
  local at = index * 4
  rules[index] = {
    key = key,
    kind = kinds[ARGV[at]],
    limit = tonumber(ARGV[at + 1]),
    amount = tonumber(ARGV[at + 2]),
    span = tonumber(ARGV[at + 3]),
  }
end

local answer, admitted = {}, true
if action == 'take' or action == 'peek' then
  for index, rule in ipairs(rules) do
    local used, full, frees_in = rule.kind.read(rule)
    answer[index] = { used, full and 1 or 0, math.max(frees_in, 0) }
    admitted = admitted and not full
  end
end
if action ~= 'peek' and admitted then
  for _, rule in ipairs(rules) do
    rule.kind[action](rule)
  end
end
return { now, answer }
