import java.io.*;
import java.net.*;
import java.nio.ByteBuffer;
import java.util.*;
import java.util.concurrent.*;
import java.util.concurrent.atomic.AtomicLong;
import java.util.logging.*;
import org.jgroups.*;

/** The same commands and work as the TypeScript contestants, on the protocols of JGroups' own tcp-new.xml. */
public class JGroupsMember implements Receiver {
  final int index, members, size;
  final String variant;
  final int[] next;
  final AtomicLong outstanding = new AtomicLong();
  final Semaphore done = new Semaphore(0);
  JChannel channel;
  int sent;

  JGroupsMember(String[] args) {
    index = Integer.parseInt(args[0]);
    members = Integer.parseInt(args[1]);
    size = Integer.parseInt(args[2]);
    variant = args[3];
    next = new int[members];
  }

  public static void main(String[] args) throws Exception {
    Logger.getLogger("").setLevel(Level.SEVERE);
    JGroupsMember member = new JGroupsMember(args);
    BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
    for (String line; (line = input.readLine()) != null;) {
      String[] words = line.substring(2).split("[\\[\\]\",]+");
      System.out.println(switch (words[0]) {
        case "open" -> member.open(words.length > 1 ? words[1] : null);
        case "link" -> member.link();
        case "rate" -> member.rate(Integer.parseInt(words[1]));
        case "trips" -> member.trips(Integer.parseInt(words[1]));
        default -> "null";
      });
    }
    System.exit(0);
  }

  String open(String seedPort) throws Exception {
    int port;
    try (ServerSocket free = new ServerSocket(0, 0, InetAddress.getLoopbackAddress())) {
      port = free.getLocalPort();
    }
    boolean echo = variant.equals("echo");
    String stack = """
        <config>
          <TCP bind_addr="127.0.0.1" bind_port="%d" port_range="0" diag.enabled="false" tcp_nodelay="true"
               buffered_input_stream_size="65536" buffered_output_stream_size="65536" bundler_type="%s"/>
          <TCPPING initial_hosts="127.0.0.1[%s]" port_range="0"/>
          <FD_ALL3/>
          <NAKACK4 use_mcast_xmit="false" capacity="16384"/>
          <UNICAST4/>
          <pbcast.GMS print_local_addr="false" join_timeout="500"/>
          %s
          <FRAG2 frag_size="60K"/>
        </config>""".formatted(port, echo ? "no-bundler" : "transfer-queue",
        seedPort == null ? port : seedPort, variant.equals("total") ? "<SEQUENCER/>" : "");
    channel = new JChannel(new ByteArrayInputStream(stack.getBytes())).setReceiver(this).connect("bench");
    return "\"" + port + "\"";
  }

  String link() throws Exception {
    while (channel.getView().size() < members) Thread.sleep(10);
    return "null";
  }

  String rate(int count) throws Exception {
    long start = System.nanoTime(), total = (long) count * members;
    outstanding.addAndGet(total);
    for (int i = 0; i < count; i++) {
      channel.send(null, ByteBuffer.allocate(size).put((byte) index).putInt(sent++).array());
    }
    done.acquire();
    return String.valueOf(total * 1e9 / (System.nanoTime() - start));
  }

  String trips(int count) throws Exception {
    if (index > 0) return "null";
    double[] micros = new double[count];
    for (int i = 0; i < count; i++) {
      long start = System.nanoTime();
      channel.send(channel.getView().getMembers().get(1), new byte[size]);
      done.acquire();
      micros[i] = (System.nanoTime() - start) / 1e3;
    }
    Arrays.sort(micros);
    return "{\"p50\":" + micros[count / 2] + ",\"p99\":" + micros[(int) (count * 0.99)] + "}";
  }

  @Override
  public void receive(Message message) {
    try {
      if (message.getDest() == null) check(ByteBuffer.wrap(message.getArray(), message.getOffset(), message.getLength()));
      else if (index == 0) done.release();
      else channel.send(message.getSrc(), message.getArray(), message.getOffset(), message.getLength());
    } catch (Exception failure) {
      failure.printStackTrace();
      System.exit(1);
    }
  }

  void check(ByteBuffer payload) {
    if (payload.remaining() != size || next[payload.get()]++ != payload.getInt()) {
      throw new IllegalStateException("A message is out of order");
    }
    if (outstanding.decrementAndGet() == 0) done.release();
  }
}
