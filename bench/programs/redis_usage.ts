/** The processor time that a Redis server has used. */
export async function redisCpuMs(client: { sendCommand(command: string[]): Promise<unknown> }): Promise<number> {
  const lines = String(await client.sendCommand(["INFO", "cpu"])).matchAll(/^used_cpu_(?:sys|user):([\d.]+)/gm);
  return [...lines].reduce((sum, [, seconds]) => sum + 1000 * Number(seconds), 0);
}
