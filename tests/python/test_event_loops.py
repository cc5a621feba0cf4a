"""Plain code and coroutines share asyncio's objects, as they do on one loop."""

import asyncio

from tests.twice import twice


class Mailbox:
    async def open(self):
        self.event, self.queue = asyncio.Event(), asyncio.Queue()
        self.loop = asyncio.get_running_loop()
        self.future = self.loop.create_future()

    async def wait(self, how):
        waits = {"set": self.event.wait, "put": self.queue.get}
        try:
            return await waits.get(how, lambda: self.future)()
        except asyncio.CancelledError:
            return True

    def set(self):
        self.event.set()

    def put(self):
        self.queue.put_nowait(True)

    def cancel(self):
        self.future.cancel()

    def set_later(self):
        self.loop.call_later(0.01, self.future.set_result, True)


@twice(True, how=["set", "put", "cancel", "set_later"])
def test_a_plain_method_wakes_a_coroutine_that_waits(dc, how):
    async def main():
        box = dc.at("A")(Mailbox)()
        await box.open()
        waiting = asyncio.create_task(box.wait(how))
        await asyncio.sleep(0.2)
        getattr(box, how)()
        return await asyncio.wait_for(waiting, 20)

    return asyncio.run(main())


@twice("news")
def test_a_plain_callback_wakes_the_loop_that_awaits_its_caller(dc):
    @dc.at("A")
    async def report(tell):
        tell("news")
        await asyncio.sleep(600)

    async def main():
        queue = asyncio.Queue()
        job = asyncio.create_task(report(lambda news: queue.put_nowait(news)))
        news = await queue.get()
        job.cancel()
        return news

    return asyncio.run(main())
