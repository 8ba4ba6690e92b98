"""Images and audio from OpenAI's SDK. Usage: media_sdk.py BASE_URL KEY"""

import sys

import openai

base_url, key = sys.argv[1:]
client = openai.OpenAI(base_url=base_url, api_key=key, max_retries=0)

image = {"type": "image_url", "image_url": {"url": "data:image/png;base64," + "A" * 1_000_000}}
messages = [{"role": "user", "content": [{"type": "text", "text": "What is this?"}, image]}]
assert list(client.chat.completions.create(model="small", messages=messages, stream=True))
assert client.chat.completions.create(model="small", messages=messages).usage.prompt_tokens == 800

recording = ("talk.mp3", bytes(range(256)) * 1250)
assert client.audio.transcriptions.create(model="listener", file=recording).text == "Hello"
text = client.audio.transcriptions.create(model="listener", file=recording, response_format="text")
assert text == "Hello"

picture = ("cat.png", b"\x89PNG" * 1000)
assert len(client.images.edit(model="painter", image=picture, prompt="Add a hat", n=2).data) == 2
assert len(client.images.generate(model="painter", prompt="A cat").data) == 1
