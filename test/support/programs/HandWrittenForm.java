import java.io.OutputStream;
import java.net.HttpURLConnection;
import java.net.URI;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Base64;

/** Posts a file twice, raw and in base64, the way that Java code without a multipart library does. */
public class HandWrittenForm {
  public static void main(String[] args) throws Exception {
    String boundary = "===1766===";
    byte[] content = Files.readAllBytes(Path.of(args[1]));
    var connection = (HttpURLConnection) URI.create(args[0]).toURL().openConnection();
    connection.setDoOutput(true);
    connection.setChunkedStreamingMode(1000);
    connection.setRequestProperty("Content-Type", "multipart/form-data; boundary=" + boundary);

    try (OutputStream body = connection.getOutputStream()) {
      for (String encoding : new String[] {"binary", "base64"}) {
        write(body, "--" + boundary + "\r\n");
        write(body, "Content-Disposition: form-data; name=\"f\"; filename=\"\uC0AC\uC9C4.png\"\r\n");
        write(body, "Content-Transfer-Encoding: " + encoding + "\r\n\r\n");
        body.write(encoding.equals("binary") ? content : Base64.getMimeEncoder().encode(content));
        write(body, "\r\n");
      }
      write(body, "--" + boundary + "--\r\n");
    }
    connection.getInputStream().transferTo(System.out);
  }

  static void write(OutputStream body, String text) throws Exception {
    body.write(text.getBytes(StandardCharsets.UTF_8));
  }
}
